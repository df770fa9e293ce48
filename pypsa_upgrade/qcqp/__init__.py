"""The Big-M QCQP: the exact model of the upgrade problem."""

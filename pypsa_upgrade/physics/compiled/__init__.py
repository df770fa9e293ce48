"""The power flow of many plans and outages on one grid, in compiled code.

The grid's structure is laid out once, for every branch that any plan may close. A plan or an
outage then only changes values. `Circuit` is the reference that these kernels are tested against.
"""

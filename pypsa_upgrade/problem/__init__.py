"""What every model of the grid starts from: costs, rules, dispatch and the bus balance."""

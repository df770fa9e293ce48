"""The measures on offer: their table, catalogue, rules, price lists and store."""

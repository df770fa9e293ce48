"""Any topology and any dispatch: the convex hull of each corridor's layouts."""

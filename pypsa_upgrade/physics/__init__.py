"""AC physics on plain arrays. Nothing here knows a toolbox or a solver."""

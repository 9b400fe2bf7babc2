"""ComBat, for tables of measures and for whatever else has a site's shift and scale."""

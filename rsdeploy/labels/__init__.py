"""Label rasters, class tables and accuracy."""

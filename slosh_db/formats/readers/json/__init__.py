"""JSON documents and JSON Lines, which hold records or GeoJSON."""

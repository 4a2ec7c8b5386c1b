"""PLY, OFF, OBJ and STL, and the sampling of their faces."""

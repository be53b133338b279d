"""From files to meshes."""

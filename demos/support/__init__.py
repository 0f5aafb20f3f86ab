"""What the demos need besides their problems: flags, meshes, files and figures."""

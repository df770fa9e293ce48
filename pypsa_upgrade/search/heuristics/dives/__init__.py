"""Plans for meshes and free dispatch, from the local solver with continuous candidates."""

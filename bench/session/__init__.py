"""A real bench as users' code sees it: held by a controller process, whose client that code is."""

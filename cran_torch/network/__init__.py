"""Where problems come from: models of networks, and users' channel files."""

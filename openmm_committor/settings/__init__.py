"""The YAML file and the files that it names: finding, reading and checking them."""

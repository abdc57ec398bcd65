"""The twistd plugin: its flags, config file, service, log and metrics."""

"""The `sipua` command. docs/command.md is its reference; nothing here is public."""

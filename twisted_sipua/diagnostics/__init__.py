"""What the `sipua` command and the pytest plugin use to show a call: its SIP flow, and what was heard."""

"""From packets that come late or never to steady sound."""

"""A domain's SIP servers: the edge proxy, the home proxy, and the roles that they play."""

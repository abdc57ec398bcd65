from tests.phone.conftest import alice, logged, rig, server

__all__ = ["alice", "logged", "rig", "server"]

from tests.interop.conftest import lab, make_baresip, make_sipp

__all__ = ["lab", "make_baresip", "make_sipp"]

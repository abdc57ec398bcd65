import signal

from twisted.application.service import ServiceMaker


class _PhoneMaker(ServiceMaker):
    @property
    def options(self):
        # Asked for only once this plugin is the chosen one. The imports that follow are slow, and a
        # KeyboardInterrupt in them would print a traceback. There is nothing to clean up yet.
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        return super().options


sipua = _PhoneMaker("sipua", "twisted_sipua.daemon.options", "A SIP phone, driven over JSON-RPC.", "sipua")

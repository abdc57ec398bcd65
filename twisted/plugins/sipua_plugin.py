from twisted.application.service import ServiceMaker

sipua = ServiceMaker("sipua", "twisted_sipua.tap", "A SIP phone, driven over JSON-RPC.", "sipua")

"""Exits with 0 if the server on this machine is ready for scans."""

import os
import sys
from http.client import HTTPConnection

link = HTTPConnection("127.0.0.1", int(os.environ.get("RECON_SERVER_HTTP_PORT", 9004)), timeout=4)
try:
    link.request("GET", "/readyz")
    sys.exit(link.getresponse().status != 200)
except OSError as error:
    sys.exit(str(error))

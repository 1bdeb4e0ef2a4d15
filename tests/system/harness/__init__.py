"""What the system tests are built from. conftest.py offers most of it as fixtures."""
from .authority import Authority
from .clock import FAKETIME
from .debian import unpack
from .dns import Dns
from .far_end import FarEnd
from .host import Host
from .line import Line
from .mta import Mta, message
from .ports import Ports, listening
from .sink import Sink
from .standalone import Standalone
from .waiting import PATIENCE, wait_for

__all__ = ["Authority", "Dns", "FAKETIME", "FarEnd", "Host", "Line", "Mta", "PATIENCE", "Ports",
           "Sink", "Standalone", "listening", "message", "unpack", "wait_for"]

"""ticklake's command line without Phemex's limit of five connections, for runs with 500 streams."""

from recorder.cli import main
from recorder.collectors.phemex import Phemex

if __name__ == "__main__":
    Phemex.sockets = Phemex.sockets._replace(most=100)
    main()

import gc

from gateway.cli import main

gc.freeze()  # Else the interpreter spends tenths of a second on the imported modules as it exits.
raise SystemExit(main())

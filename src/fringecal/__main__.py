from fringecal.cli import main

raise SystemExit(main())

from pierra_cli import main

raise SystemExit(main())

from gputdi.cli import main

raise SystemExit(main())

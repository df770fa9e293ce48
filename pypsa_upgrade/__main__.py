from pypsa_upgrade.cli import main

raise SystemExit(main())

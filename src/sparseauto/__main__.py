"""`python -m sparseauto`."""

from sparseauto.cli import main

raise SystemExit(main())

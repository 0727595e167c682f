"""How sure a fit is: intervals and likelihood-ratio statistics that need no simulation."""

"""Execution of plans on a backend within a cost limit, and the records of their shots."""

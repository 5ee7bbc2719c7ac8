"""The SQL building blocks that the repositories share."""

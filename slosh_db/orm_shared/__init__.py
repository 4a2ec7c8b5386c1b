"""What the layers for SQLAlchemy and Django have in common. It loads neither library."""

"""The Pierra service: a gRPC server, a job store, a scheduler and coordinators."""

from pierra_service._settings import Settings

__all__ = ["Settings"]

"""What can go wrong between a client and the service, apart from bad input."""


class ServiceError(RuntimeError):
    """The service did not do what was asked."""


class ServiceUnavailableError(ServiceError):
    """The service is out of reach, or its queue or disk is full."""


class AccessDeniedError(ServiceError):
    """The token is missing or unknown."""


class JobNotFoundError(ServiceError):
    """No such job: it never existed, was deleted, has expired or belongs to another token."""


class JobFailedError(ServiceError):
    """The job ended without a result; the text gives the cause."""

"""The token with which whoever can push may also leave the labels and warnings of their files."""

import hmac


def labels_token(client_key: str) -> str:
    """It is derived from the key for pushing, which HTTP must not carry since it may be read on the way.

    >>> len(labels_token("00" * 32))
    64
    """
    return hmac.new(client_key.encode(), b"fractile labels", "sha256").hexdigest()

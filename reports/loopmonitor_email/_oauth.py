"""An access token for XOAUTH2, by the client-credentials or the refresh-token grant of RFC 6749."""

from __future__ import annotations

import json
import ssl
import urllib.error
import urllib.parse
import urllib.request
from contextlib import suppress
from http.client import HTTPException

from loopmonitor import ServiceError
from loopmonitor_email._settings import OAuthSettings

_MAX_ANSWER = 1_000_000


def access_token(oauth: OAuthSettings, context: ssl.SSLContext | None, timeout_s: float) -> str:
    """A new token. One lasts about an hour and mail goes out about once a day, so none is kept."""
    secrets = {"client_secret": oauth.client_secret, "refresh_token": oauth.refresh_token}
    form = {key: secret.get_secret_value() for key, secret in secrets.items() if secret}
    hidden = list(form.values())
    form |= {"client_id": oauth.client_id} | ({"scope": oauth.scope} if oauth.scope else {})
    form["grant_type"] = "refresh_token" if oauth.refresh_token else "client_credentials"
    request = urllib.request.Request(oauth.token_url, urllib.parse.urlencode(form).encode())
    try:
        with urllib.request.urlopen(request, timeout=timeout_s, context=context) as answer:
            return str(json.loads(answer.read(_MAX_ANSWER))["access_token"])
    except urllib.error.HTTPError as error:
        cause = f"HTTP {error.code}"
        with error, suppress(OSError, ValueError, KeyError, TypeError):
            told = json.loads(error.read(_MAX_ANSWER))
            cause += f", {told['error']}: {told.get('error_description', '')}"
    except (OSError, HTTPException) as error:
        cause = str(getattr(error, "reason", error))
    except (ValueError, KeyError, TypeError):
        cause = "the answer holds no access_token"
    for secret in hidden:
        cause = cause.replace(secret, "***")
    host = urllib.parse.urlsplit(oauth.token_url).hostname
    raise ServiceError(f"{host} gave no OAuth2 token: {' '.join(cause.split())[:300]}")

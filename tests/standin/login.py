"""IBM Cloud's side of the login: the token, the account's instances and their plan."""

import time
from urllib.parse import parse_qs

import jwt

from .messages import Refusal, json_reply

TOKEN = "stand-in-api-key-0123456789abcdef0123456789ab"
INSTANCE = "crn:v1:bluemix:public:quantum-computing:us-east:a/stand-in:instance::"
_SIGNING_KEY = "signs-the-stand-in's-access-tokens"


def _token_of(request):
    """The API key that the request stands for."""
    scheme, _, credential = request.headers.get("Authorization", "").partition(" ")
    # The client falls back to the key itself when it cannot get an access token.
    if scheme != "Bearer":
        return credential
    claims = jwt.decode(credential, options={"verify_signature": False})
    return TOKEN + claims["sub"]


def reaches(cloud, request, crn):
    """Whether the instance belongs to the account that sent the request."""
    other = cloud.other_instances.get(crn)
    return _token_of(request) == (other.token if other else TOKEN)


def _tokens(cloud):
    return {TOKEN, *(other.token for other in cloud.other_instances.values())}


def authorize(cloud, request):
    if cloud.token_revoked or _token_of(request) not in _tokens(cloud):
        raise Refusal(401, "Error authenticating user.", 1219)
    crn = request.headers.get("Service-CRN")
    if crn and not reaches(cloud, request, crn):
        raise Refusal(403, "The instance belongs to another account.", 1200)


def iam(cloud, request):
    (token,) = parse_qs(request.body.decode()).get("apikey", [None])
    if cloud.token_revoked or token not in _tokens(cloud):
        error = {"errorCode": "BXNIM0415E", "errorMessage": "Provided API key could not be found."}
        return json_reply(error, 400)
    now = int(time.time())
    subject = token.removeprefix(TOKEN)
    access_token = jwt.encode({"iat": now, "exp": now + 3600, "sub": subject}, _SIGNING_KEY)
    return json_reply({"access_token": access_token, "token_type": "Bearer", "expires_in": 3600})


def account(cloud, request):
    plans = {INSTANCE: ("stand-in", cloud.open_plan)}
    plans |= {crn: (other.name, other.open_plan) for crn, other in cloud.other_instances.items()}
    items = [
        {
            "crn": crn,
            "name": name,
            "service_plan_unique_id": "open" if open_plan else "premium",
            "tags": [],
            "doc": {"extensions": {"backends": ["ANY"]}},
        }
        for crn, (name, open_plan) in plans.items()
        if reaches(cloud, request, crn)
    ]
    return json_reply({"items": items})


def catalog(_cloud, request):
    name, pricing = ("Open", "free") if request.subject == "open" else ("Premium", "subscription")
    return json_reply(
        {"overview_ui": {"en": {"display_name": name}}, "metadata": {"pricing": {"type": pricing}}}
    )

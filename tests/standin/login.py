"""IBM Cloud's side of the login: the token, the account's instances and their plan."""

import time
from urllib.parse import parse_qs

import jwt

from .messages import Refusal, json_reply

TOKEN = "stand-in-api-key-0123456789abcdef0123456789ab"
INSTANCE = "crn:v1:bluemix:public:quantum-computing:us-east:a/stand-in:instance::"
_SIGNING_KEY = "signs-the-stand-in's-access-tokens"


def authorize(cloud, request):
    # The client falls back to the key itself when it cannot get an access token.
    scheme, _, credential = request.headers.get("Authorization", "").partition(" ")
    if cloud.token_revoked or not (scheme == "Bearer" or credential == TOKEN):
        raise Refusal(401, "Error authenticating user.", 1219)


def iam(cloud, request):
    if cloud.token_revoked or parse_qs(request.body.decode()).get("apikey") != [TOKEN]:
        error = {"errorCode": "BXNIM0415E", "errorMessage": "Provided API key could not be found."}
        return json_reply(error, 400)
    now = int(time.time())
    access_token = jwt.encode({"iat": now, "exp": now + 3600}, _SIGNING_KEY)
    return json_reply({"access_token": access_token, "token_type": "Bearer", "expires_in": 3600})


def account(cloud, _request):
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
    ]
    return json_reply({"items": items})


def catalog(_cloud, request):
    name, pricing = ("Open", "free") if request.subject == "open" else ("Premium", "subscription")
    return json_reply(
        {"overview_ui": {"en": {"display_name": name}}, "metadata": {"pricing": {"type": pricing}}}
    )

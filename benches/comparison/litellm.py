"""The LiteLLM proxy: one worker, in front of the benchmark's own upstream.

Its budgets are off, because they need a PostgreSQL database. It checks the key and prices each
call, but stores nothing, so it does less than the metering gate.
"""

import json

from .load import Route
from .rig import WORK, Rig, free_port

KEY = "sk-made-up-for-the-benchmark"

# Without these it fetches its price list and other files when it starts.
OFFLINE = {
    "LITELLM_LOCAL_MODEL_COST_MAP": "True",
    "LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS": "True",
    "LITELLM_LOCAL_AUTOROUTER_PRESETS": "True",
    "LITELLM_LOCAL_BLOG_POSTS": "True",
    "LITELLM_LOCAL_POLICY_TEMPLATES": "True",
    "LITELLM_TELEMETRY_DISABLED": "True",
    # Or it reads a .env file, and whatever keys are in that.
    "LITELLM_MODE": "PRODUCTION",
}


def route(rig: Rig) -> Route:
    upstream = f"http://127.0.0.1:{rig.plain_port}/v1"
    model = {"model": "openai/gpt-4o-mini", "api_base": upstream, "api_key": KEY}
    config = {
        "model_list": [{"model_name": "gpt-4o-mini", "litellm_params": model}],
        "general_settings": {"master_key": KEY},
    }
    path, port = rig.write("litellm.yaml", json.dumps(config)), free_port()
    command = [
        WORK / "litellm/bin/litellm",
        "--config",
        path,
        "--host",
        "127.0.0.1",
        "--port",
        port,
    ]
    command += ["--num_workers", 1]
    process = rig.start(rig.new_path("litellm.log"), command, port, env=OFFLINE)
    return Route(port, [process], headers={"authorization": f"Bearer {KEY}"})

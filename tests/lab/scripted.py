"""A model that has a coding agent run one shell command, and then says that it is done.

It answers in the API that it is asked in, with whichever shell tool the agent offers.
"""

import json
import threading
from collections.abc import Generator
from typing import Any

from .provider import DECODERS, Json, sse
from .server import Exchange

DONE = "All-done-now."
OUTPUT_TOKENS = 20


def tools_of(request: Json) -> list[str]:
    groups = list(request.get("tools") or [])
    if isinstance(items := request.get("input"), list):
        groups += [tool for item in items for tool in item.get("tools", [])]
    inner = [group.get("functionDeclarations") or group.get("tools") or [group] for group in groups]
    return [tool.get("name", tool.get("type", "")) for group in inner for tool in group]


class ScriptedModel:
    def __init__(self, command: str) -> None:
        self.command = command
        self.requests: list[Json] = []
        self.billed = 0
        # In place of the command, in Anthropic's API: yields tool calls, and is sent their results.
        self.plan: Generator[tuple[str, Json], str, None] | None = None
        self._lock = threading.Lock()

    def __call__(self, exchange: Exchange) -> bool:
        """Says whether the request was for a model."""
        path = exchange.path.partition("?")[0]
        answers = {
            "/messages": self.messages,
            "/responses": self.responses,
            "enerateContent": self.gemini,
        }
        answer = next((answer for end, answer in answers.items() if path.endswith(end)), None)
        if answer is None or exchange.method != "POST":
            return False
        body = DECODERS[exchange.headers.get("Content-Encoding", "identity")](exchange.body)
        request, inputs = json.loads(body), len(body) // 4
        with self._lock:
            self.requests.append(request)
            self.billed += inputs + OUTPUT_TOKENS
        answer(exchange, request, inputs)
        return True

    def messages(self, exchange: Exchange, request: Json, inputs: int) -> None:
        tool = next((name for name in tools_of(request) if name.lower() == "bash"), None)
        said = json.dumps(request["messages"])
        block: Json = {"type": "text", "text": DONE}
        if tool and self.plan:
            block = self.next_step(self.plan, request) or block
        elif tool and "toolu_1" not in said:
            arguments = {"command": self.command, "description": "Run it"}
            block = {"type": "tool_use", "id": "toolu_1", "name": tool, "input": arguments}
        elif "```bash" in json.dumps(request.get("system")):
            block["text"] = f"```bash\n{self.command}\n```\n{DONE}"
        stop = "tool_use" if block["type"] == "tool_use" else "end_turn"
        usage = {"input_tokens": inputs, "output_tokens": OUTPUT_TOKENS}
        message = {"id": f"msg_{len(self.requests)}", "type": "message", "role": "assistant"}
        message |= {"model": request["model"]}
        if not request.get("stream"):
            exchange.reply({**message, "content": [block], "stop_reason": stop, "usage": usage})
            return
        if stop == "tool_use":
            start = {**block, "input": {}}
            delta = {"type": "input_json_delta", "partial_json": json.dumps(block["input"])}
        else:
            start, delta = {**block, "text": ""}, {"type": "text_delta", "text": block["text"]}
        opening = {**message, "content": [], "usage": {**usage, "output_tokens": 1}}
        events: list[Json] = [
            {"type": "message_start", "message": opening},
            {"type": "content_block_start", "index": 0, "content_block": start},
            {"type": "content_block_delta", "index": 0, "delta": delta},
            {"type": "content_block_stop", "index": 0},
            {"type": "message_delta", "delta": {"stop_reason": stop}, "usage": usage},
            {"type": "message_stop"},
        ]
        exchange.stream([b"".join(sse(event, True) for event in events)])

    def next_step(self, plan: Generator[tuple[str, Json], str, None], request: Json) -> Json | None:
        contents = [message["content"] for message in request["messages"]]
        blocks = [block for content in contents if isinstance(content, list) for block in content]
        results = [block["content"] for block in blocks if block["type"] == "tool_result"]
        texts = [text if isinstance(text, str) else text[0]["text"] for text in results]
        try:
            name, arguments = plan.send(texts[-1]) if texts else next(plan)
        except StopIteration:
            return None
        offered = next(tool for tool in tools_of(request) if tool.endswith(name))
        step = f"toolu_{len(self.requests)}"
        return {"type": "tool_use", "id": step, "name": offered, "input": arguments}

    def responses(self, exchange: Exchange, request: Json, inputs: int) -> None:
        tools, said = tools_of(request), json.dumps(request["input"])
        text = {"type": "output_text", "text": DONE, "annotations": []}
        item: Json = {"type": "message", "role": "assistant", "content": [text]}
        shells = {
            "exec_command": {"cmd": self.command},
            "bash": {"command": self.command, "description": "Run it"},
        }
        if "compaction_trigger" in said:
            item = {"type": "compaction", "encrypted_content": "call_1"}
        elif "call_1" in said:
            pass
        elif name := next((name for name in shells if name in tools), None):
            item = {"type": "function_call", "name": name, "arguments": json.dumps(shells[name])}
        elif "exec" in tools:
            script = f"text(await tools.exec_command({json.dumps(shells['exec_command'])}))"
            item = {"type": "custom_tool_call", "name": "exec", "input": script}
        item |= {"id": f"item_{len(self.requests)}", "status": "completed"}
        item |= {"call_id": "call_1"} if "name" in item else {}
        usage = {"input_tokens": inputs, "output_tokens": OUTPUT_TOKENS}
        usage["total_tokens"] = inputs + OUTPUT_TOKENS
        reply: Json = {
            "id": f"resp_{len(self.requests)}",
            "created_at": 1,
            "model": request["model"],
        }
        at = {"output_index": 0, "item_id": item["id"], "content_index": 0}
        is_text = item["type"] == "message"
        events: list[Json] = [
            {"type": "response.created", "response": reply},
            {"type": "response.output_item.added", **at, "item": {**item, "content": []}},
            *[{"type": "response.output_text.delta", **at, "delta": DONE}] * is_text,
            {"type": "response.output_item.done", **at, "item": item},
            {"type": "response.completed", "response": {**reply, "output": [item], "usage": usage}},
        ]
        exchange.stream([b"".join(sse(event, True) for event in events)])

    def gemini(self, exchange: Exchange, request: Json, inputs: int) -> None:
        inner = request.get("request", request)
        part: dict[str, Any] = {"text": DONE}
        if inner.get("generationConfig", {}).get("responseMimeType") == "application/json":
            part = {"text": json.dumps({"complexity_reasoning": "x", "complexity_score": 1})}
        elif "functionResponse" not in json.dumps(inner["contents"]) and tools_of(inner):
            part = {
                "functionCall": {"name": "run_shell_command", "args": {"command": self.command}}
            }
        usage = {"promptTokenCount": inputs, "candidatesTokenCount": OUTPUT_TOKENS}
        usage["totalTokenCount"] = inputs + OUTPUT_TOKENS
        candidate = {"content": {"role": "model", "parts": [part]}, "finishReason": "STOP"}
        reply: Json = {"candidates": [candidate], "usageMetadata": usage}
        reply = reply if inner is request else {"response": reply}
        if "stream" in exchange.path:
            exchange.stream([sse(reply)])
        else:
            exchange.reply(reply)

"""An A2A server that knows nothing of the gate. It answers from a shelf, and opens any link."""

import httpx
import uvicorn
from a2a.helpers import new_text_message
from a2a.server.agent_execution import AgentExecutor, RequestContext
from a2a.server.events import EventQueue
from a2a.server.request_handlers import DefaultRequestHandler
from a2a.server.routes import create_agent_card_routes, create_jsonrpc_routes
from a2a.server.tasks import InMemoryTaskStore
from a2a.types import AgentCapabilities, AgentCard, AgentInterface, AgentSkill
from starlette.applications import Starlette

PORT = 9000
SHELF = {"birds": "heron, kingfisher, wren", "trees": "alder, birch, willow"}


async def answer(question: str) -> str:
    if not question.startswith("https://"):
        return SHELF.get(question, "nothing on that")
    async with httpx.AsyncClient() as web:
        page = await web.get(question)
    if page.headers.get("Content-Type") == "application/problem+json":
        return f"I could not open that: {page.json()['detail']}"
    return page.text


class Librarian(AgentExecutor):
    async def execute(self, context: RequestContext, event_queue: EventQueue) -> None:
        await event_queue.enqueue_event(new_text_message(await answer(context.get_user_input())))

    async def cancel(self, context: RequestContext, event_queue: EventQueue) -> None:
        """It answers at once, so there is never a task to cancel."""


def main() -> None:
    interface = AgentInterface(
        url=f"http://127.0.0.1:{PORT}/a2a", protocol_binding="JSONRPC", protocol_version="1.0"
    )
    card = AgentCard(
        name="librarian",
        description="Looks things up.",
        version="1",
        supported_interfaces=[interface],
        capabilities=AgentCapabilities(streaming=False),
        default_input_modes=["text/plain"],
        default_output_modes=["text/plain"],
        skills=[AgentSkill(id="find", name="Find", description="Finds a topic.", tags=["books"])],
    )
    handler = DefaultRequestHandler(Librarian(), InMemoryTaskStore(), card)
    routes = [*create_agent_card_routes(card), *create_jsonrpc_routes(handler, "/a2a")]
    server = uvicorn.Config(Starlette(routes=routes), port=PORT, log_level="warning")
    # Listening first makes the line below true by the time that it is printed.
    socket = server.bind_socket()
    socket.listen()
    print("The librarian is listening.", flush=True)
    uvicorn.Server(server).run([socket])


if __name__ == "__main__":
    main()

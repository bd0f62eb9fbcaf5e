"""An A2A client that knows nothing of the gate. It sends its argument to the librarian."""

import asyncio
import sys

from a2a.client import create_client
from a2a.helpers import get_stream_response_text, new_text_message
from a2a.types import Role, SendMessageRequest
from a2a.utils.errors import A2AError

LIBRARIAN = "https://librarian.test:8443"


async def ask(question: str) -> None:
    request = SendMessageRequest(message=new_text_message(question, role=Role.ROLE_USER))
    async with await create_client(LIBRARIAN) as client:
        async for reply in client.send_message(request):
            print(get_stream_response_text(reply))


if __name__ == "__main__":
    try:
        asyncio.run(ask(sys.argv[1]))
    except A2AError as error:
        sys.exit(str(error))

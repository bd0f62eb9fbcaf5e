to: chatgpt.com
via: allow
path: /backend-api/codex/responses
reply: {status: completed, usage: {input_tokens: 10, output_tokens: 100}}
---
a login is counted at list price, and never given a cap:
  body: {model: gpt-6.2-astra, stream: true, input: hi}
  events: [{type: response.completed, response: {status: completed, usage: {input_tokens: 10, output_tokens: 100}}}]
  sent: unchanged
  usd: 0.00408
  notices: [list_price, uncapped]
its other calls pass as before:
  path: /backend-api/codex/analytics-events/events
  body: {events: []}
  tokens: 0

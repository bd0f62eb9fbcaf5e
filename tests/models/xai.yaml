to: api.x.ai
path: /v1/chat/completions
reply: {usage: {prompt_tokens: 10, completion_tokens: 100}}
---
reasoning lies outside the cap, so a small budget cannot pay for it:
  budget: {max_cost_usd: 0.01}
  body: {model: grok-4.7, messages: [{role: user, content: hi}], max_tokens: 100}
  refused: budget_exhausted
a stream that keeps to the cap as xAI defines it is not cut:
  budget: {max_cost_usd: 100}
  body: {model: grok-4.7, messages: [{role: user, content: hi}], max_tokens: 1, stream: true}
  events:
    - {choices: [{delta: {reasoning_content: {repeat: ["so ", 3000]}}}]}
    - {choices: [{delta: {content: ok}, finish_reason: stop}]}
    - {choices: [], usage: {prompt_tokens: 10, completion_tokens: 1, total_tokens: 3011}}
  reserves: [3, 3.01]
  tokens: 3011
a model that takes no cap needs its whole limit:
  path: /v1/responses
  body: {model: grok-4.20-multi-agent, input: hi, max_output_tokens: 100}
  refused: budget_exhausted
the cost in ticks counts:
  budget: {max_cost_usd: 100}
  body: {model: grok-4.7, messages: [{role: user, content: hi}]}
  reply: {usage: {prompt_tokens: 10, completion_tokens: 100, cost_in_usd_ticks: 2500000000}}
  usd: 0.25
a refusal on its guidelines has a fee:
  budget: {max_cost_usd: 100}
  body: {model: grok-4.7, messages: [{role: user, content: hi}]}
  reply: {error: Content violates usage guidelines}
  reply_status: 403
  usd: 0.05

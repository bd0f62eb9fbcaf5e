to: api.anthropic.com
path: /v1/messages?beta=true
reply: {type: message, usage: {input_tokens: 10, output_tokens: 100}}
---
a fallback is reserved for at its own price:
  budget: {max_cost_usd: 50}
  body: {model: claude-opus-5-5, max_tokens: 128000, messages: [{role: user, content: hi}], fallbacks: [{model: claude-opus-5}]}
  sent: unchanged
  reserves: [5.76, 5.77]
  usd: 0.00204
fast mode in one region multiplies twice:
  body: {model: claude-opus-5-5, max_tokens: 200, messages: [{role: user, content: hi}], speed: fast, inference_geo: us}
  usd: 0.004488
the speed that the reply names counts:
  body: {model: claude-opus-5-5, max_tokens: 200, messages: [{role: user, content: hi}]}
  reply: {usage: {input_tokens: 10, output_tokens: 100, speed: fast, service_tier: standard}}
  usd: 0.00408
an advisor is reserved for, and its pass is charged at its own price:
  rule: {provider_tools: {tokens: 0, cost_usd: 0}}
  body:
    model: claude-haiku-5-5
    max_tokens: 1000
    messages: [{role: user, content: hi}]
    tools: [{type: advisor_20260301, name: advisor, model: claude-fable-5-1, max_tokens: 10000, max_uses: 2}]
  reply:
    usage:
      input_tokens: 2000
      output_tokens: 500
      iterations:
        - {type: message, input_tokens: 2000, output_tokens: 500}
        - {type: advisor_message, model: claude-fable-5-1, input_tokens: 3000, output_tokens: 10000}
  reserves: [1, 1.1]
  usd: 0.53045
the searches that the reply counts are charged:
  rule: {provider_tools: {tokens: 50000, cost_usd: 0.05}}
  body: {model: claude-haiku-5-5, max_tokens: 1000, messages: [{role: user, content: hi}], tools: [{type: web_search_20250305, max_uses: 20}]}
  reply: {usage: {input_tokens: 40000, output_tokens: 500, server_tool_use: {web_search_requests: 20}}}
  reserves: [0.2, 0.21]
  usd: 0.20425
wait is the agent's own tool:
  body: {model: claude-opus-5-5, max_tokens: 200, messages: [{role: user, content: hi}], tools: [{type: wait_20261101, name: wait}]}
  sent: unchanged
an entry under prices keeps the table's cache rates:
  rule: {prices: {claude-opus-5-5: {input: 2, output: 20}}}
  body: {model: claude-opus-5-5, max_tokens: 10, messages: [{role: user, content: hi}]}
  reply:
    usage:
      input_tokens: 0
      output_tokens: 0
      cache_read_input_tokens: 100000
      cache_creation_input_tokens: 100000
      cache_creation: {ephemeral_1h_input_tokens: 100000}
  usd: 0.41
a thinking budget is lowered with the cap:
  budget: {max_cost_usd: 0.3}
  body: {model: claude-sonnet-4-5, max_tokens: 32000, thinking: {type: enabled, budget_tokens: 31999}, messages: [{role: user, content: hi}]}
  sent: {max_tokens: 16384, thinking: {type: enabled, budget_tokens: 12288}}
on the Chat endpoint too:
  path: /v1/chat/completions
  budget: {max_cost_usd: 0.3}
  body: {model: claude-sonnet-4-6, max_tokens: 32000, thinking: {budget_tokens: 20000}, messages: [{role: user, content: hi}]}
  reply: {usage: {prompt_tokens: 10, completion_tokens: 100}}
  sent: {max_tokens: 16384, thinking: {budget_tokens: 12288}}
but never below the least that is accepted:
  budget: {max_cost_usd: 0.01}
  body: {model: claude-sonnet-4-5, max_tokens: 32000, thinking: {budget_tokens: 31999}, messages: [{role: user, content: hi}]}
  refused: budget_exhausted
text is counted beside an image:
  budget: {max_cost_usd: 0.5}
  body:
    model: claude-opus-5-5
    max_tokens: 1000
    messages:
      - role: user
        content:
          - {type: image, source: {type: base64, media_type: image/png, data: {repeat: [AAAA, 50000]}}}
          - {type: text, text: {repeat: ["the quick brown fox ", 5000]}}
  sent: unchanged
compaction is reserved for only where the input could set it off:
  body:
    model: claude-opus-5-5
    max_tokens: 1000
    messages: [{role: user, content: hi}]
    context_management: {edits: [{type: compact_20260112, trigger: {type: input_tokens, value: 50000}}]}
  reserves: [0.02, 0.03]
and always where it is asked for:
  body: {model: claude-opus-5-5, max_tokens: 1000, messages: [{role: user, content: hi}], compaction: {}}
  reserves: [0.67, 0.69]

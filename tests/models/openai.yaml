to: api.openai.com
path: /v1/responses
reply: {id: resp_1, status: completed, usage: {input_tokens: 10, output_tokens: 100}}
---
a call without a cap keeps none while the model's own limit fits:
  budget: {max_cost_usd: 100}
  body: {model: gpt-5.5, input: hi}
  sent: unchanged
  usd: 0.00305
a priority call is priced from the table:
  body: {model: gpt-5.5, input: hi, service_tier: priority}
  usd: 0.007625
the tier that the reply names counts:
  body: {model: gpt-5.5, input: hi}
  reply: {status: completed, service_tier: priority, usage: {input_tokens: 10, output_tokens: 100}}
  usd: 0.007625
a tier that no list has is refused:
  body: {model: gpt-5.5, input: hi, service_tier: warp}
  refused: unmeterable
an entry under prices keeps the table's tiers:
  rule: {prices: {gpt-6.2-sol: {input: 1, output: 1}}}
  body: {model: gpt-6.2-sol, input: hi, service_tier: ultrafast}
  usd: 0.00066
a regional host costs a tenth more:
  to: eu.api.openai.com
  body: {model: gpt-5.5, input: hi}
  usd: 0.003355
a fine-tune has its base's fine-tuned price:
  body: {model: "ft:gpt-4o-2024-08-06:acme::x1", input: hi}
  usd: 0.0015375
the default model of Codex is priced, and is not held to 4096 tokens:
  budget: {max_tokens: 5000000}
  body: {model: gpt-6.3-astra, input: hi}
  sent: {max_output_tokens: 128000}
  usd: 0.00408
a short cache write is not charged as a long one:
  body: {model: gpt-6.2-sol, input: hi, prompt_cache_options: {ttl: 12h}}
  reply:
    usage:
      input_tokens: 100000
      output_tokens: 0
      input_tokens_details:
        cache_write_tokens: 100000
        cache_write_tokens_details: {ttl_30m_tokens: 100000, ttl_12h_tokens: 0}
  usd: 0.25
an image is reserved at 36,000 tokens:
  body:
    model: gpt-5.5
    max_output_tokens: 100
    input: [{role: user, content: [{type: input_image, image_url: "data:image/png;base64,AAAA"}]}]
  reserves: [0.18, 0.19]
text is counted before the cap is lowered:
  budget: {max_cost_usd: 0.5}
  body: {model: gpt-6.2-astra, max_output_tokens: 5000, input: {repeat: ["the quick brown fox ", 2480]}}
  sent: unchanged
compaction reserves the model's whole limit, and is given no cap:
  budget: {max_cost_usd: 50}
  body: {model: gpt-6.2-astra, input: [{role: user, content: hi}, {type: compaction_trigger}]}
  sent: unchanged
  reserves: [5.12, 5.13]
under a smaller budget it holds all that is left, and says so:
  path: /v1/responses/compact
  body: {model: gpt-6.2-astra, input: hi}
  sent: unchanged
  reserves: [1.99, 2]
  notices: [uncapped]
but not when a summary could not be paid for:
  path: /v1/responses/compact
  budget: {max_cost_usd: 0.5}
  body: {model: gpt-6.2-astra, input: hi}
  refused: budget_exhausted
pro mode, which opencode asks for, reserves the whole limit:
  body: {model: gpt-5.6-terra, input: hi, reasoning: {mode: pro}}
  reserves: [1.536, 1.54]
each search in the output is charged:
  rule: {provider_tools: {tokens: 1000, cost_usd: 0.01}}
  body: {model: gpt-5.5, input: hi, tools: [{type: web_search}]}
  reply: {output: [{type: web_search_call}, {type: web_search_call}, {type: message}], usage: {input_tokens: 10, output_tokens: 100}}
  usd: 0.02305
each prompt of a legacy completion has the cap:
  path: /v1/completions
  rule: {prices: {m: {input: 0, output: 1000}}}
  body: {model: m, prompt: [a, b, c], n: 2, max_tokens: 100}
  reply: {usage: {prompt_tokens: 10, completion_tokens: 100}}
  reserves: [0.6, 0.6]
  usd: 0.1
predicted output is reserved besides the cap:
  path: /v1/chat/completions
  rule: {prices: {m: {input: 0, output: 1000}}}
  body: {model: m, messages: [{role: user, content: hi}], max_tokens: 100, prediction: {type: content, content: {repeat: [x, 500]}}}
  reply: {usage: {prompt_tokens: 10, completion_tokens: 100}}
  reserves: [0.6, 0.65]

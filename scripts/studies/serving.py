"""Many requests at once on llama.cpp, through its C interface, with no server or sampler to be timed."""

import numpy as np
import torch

from studies.peers.on_llama_cpp import LlamaCpp


def serve_on_llama_cpp(model: LlamaCpp, prompts: list[list[int]], count: int) -> list[list[int]]:
    """Reads each prompt, and then takes `count` greedy steps for all of them together."""
    library, settings, longest = model.library, model.settings, max(map(len, prompts))
    options = library.llama_context_default_params()
    options.n_seq_max, options.n_ctx = len(prompts), len(prompts) * (longest + count)
    options.n_batch = max(longest, len(prompts))
    options.n_ubatch = min(settings.micro_batch, options.n_batch)
    options.n_threads = options.n_threads_batch = torch.get_num_threads()
    options.flash_attn_type = int(settings.flash_attention)
    if not (context := library.llama_init_from_model(model.weights.handle, options)):
        raise RuntimeError(f"llama.cpp cannot make a context for {len(prompts)} requests")
    batch = library.llama_batch_init(options.n_batch, 0, 1)

    def likeliest(rows: list[tuple[int, int, int]], outputs: int) -> list[int]:
        """Runs (token, position, request) rows, and gives the next token for the last few."""
        batch.n_tokens = len(rows)
        for index, (token, position, request) in enumerate(rows):
            batch.token[index], batch.pos[index] = token, position
            batch.n_seq_id[index], batch.seq_id[index][0] = 1, request
            batch.logits[index] = index >= len(rows) - outputs
        if status := library.llama_decode(context, batch):
            raise RuntimeError(f"llama_decode failed with status {status}")
        logits = np.ctypeslib.as_array(library.llama_get_logits(context), (outputs, model.vocabulary))
        return list(map(int, logits.argmax(1)))

    try:
        texts = [
            prompt + likeliest([(token, position, request) for position, token in enumerate(prompt)], 1)
            for request, prompt in enumerate(prompts)
        ]
        for _ in range(count - 1):
            rows = [(text[-1], len(text) - 1, request) for request, text in enumerate(texts)]
            for text, token in zip(texts, likeliest(rows, len(rows)), strict=True):
                text.append(token)
        return [text[-count:] for text in texts]
    finally:
        library.llama_batch_free(batch)
        library.llama_free(context)

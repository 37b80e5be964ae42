// The one description of a call's sequences, which all its attention sublayers read. Their tokens lie end to end in the
// residual stream, so padding that nothing reads takes no rows. ops/transformer/batch.py is the Python side.
#pragma once
#include "kernels/transformer/attention.h"

namespace {

struct Sequence {
  int64_t top, tokens;         // its rows of the stream
  int64_t column;              // of its first token, in the padded input
  int64_t position;            // of its first token, among its keys
  int64_t first_key, end_key;  // it sees no others
  int64_t origin;              // where its very first token lies among its keys: negative once a window has dropped it
  int64_t places;              // with a paged cache, where its part of `read_places` starts
};

struct Batch {
  int64_t count;
  const Sequence* sequences;
  int64_t keys;           // of each sequence, padding included; with a paged cache, the stream's rows
  int64_t behind, ahead;  // how far from its own position a token sees
  Strided mask;           // [count][heads][columns][keys], or null: hides more keys, or adds to their scores
  Values cosines, sines;  // rotary angles, [count or 1][columns][angle_size]; or null
  int64_t angle_size;     // the first so many channels of a head rotate
  int64_t angle_stride;   // from one sequence to the next
  // Null without a paged cache. With one, the input is a single row of requests, and these give the cache's row for
  // each key and for each token. Only earlier keys are read from there.
  const int64_t *read_places, *write_places;

  // The row of the padded input that a sequence came from.
  int64_t input_row(int64_t sequence) const { return write_places ? 0 : sequence; }

  int64_t sequence_of(int64_t row) const {
    return first_where(count, [&](int64_t i) { return row < sequences[i].top + sequences[i].tokens; });
  }
};

// A sequence's first `rows` keys and values equal those of `sequence`. Beams read them there, from the processor's
// cache.
struct Twin {
  int64_t sequence, rows;
};

// Where one layer's keys and values lie.
struct Room {
  Strided key, value;  // [input rows][key_heads][keys][size], rounded if they are bytes; with null data, scratch
  int64_t past;        // the token in column c is stored at past + c
  void *paged_keys, *paged_values;  // [rows][key_heads][size]
  const Twin* twins;                // for each sequence, or null
};

// `packed` has the stream's queries and results as one sequence. `weights` is as in OneAttention, for all sequences.
inline Status attend_batch(const Attention& packed, const Batch& batch, const Room& room, float* weights,
                           int64_t columns, float scale) {
  TA_TRY(attend(batch.count, scale, [&](int64_t i) {
    const Sequence& sequence = batch.sequences[i];
    const int64_t b = batch.input_row(i);
    OneAttention a(packed);
    a.queries = sequence.tokens, a.keys = sequence.end_key, a.first_key = sequence.first_key,
    a.origin = sequence.origin;
    a.mask = {sequence.position + batch.ahead, batch.mask.from(b, sequence.column)},
    a.window = batch.behind + 1 + batch.ahead;
    a.query = packed.query.from(0, sequence.top), a.out = packed.out.from(0, sequence.top);
    int64_t top = 0;
    if (batch.write_places) {
      const int64_t type = room.key.values.type, size = stored_size(packed.key_size, type);
      const auto pages = [&](void* rows) { return Strided{{rows, type}, 0, size, packed.key_heads * size}; };
      a.past = {pages(room.paged_keys), pages(room.paged_values), batch.read_places + sequence.places,
                sequence.position};
      top = sequence.column;
    } else if (room.twins && room.twins[b].rows > 0) {
      const Twin& twin = room.twins[b];
      a.past = {room.key.from(twin.sequence, 0), room.value.from(twin.sequence, 0), nullptr, top = twin.rows};
    }
    a.key = room.key.from(b, top), a.value = room.value.from(b, top);
    const int64_t head = columns * batch.keys;
    a.weights = Strided{{weights, kFloat32}, packed.heads * head, head, batch.keys}.from(b, sequence.column);
    return a;
  }));
  if (!batch.write_places) return ta::kOk;
  // Only now are the tokens' keys and values stored: in a sliding window they take the rows of ones just read. Tokens
  // that fall outside a window all write one row, so a head is one task.
  return parallel(2 * packed.key_heads, 0, [&](int64_t index, void*) {
    const Strided& from = index % 2 ? room.value : room.key;
    const int64_t head = index / 2, bytes = stored_size(packed.key_size, from.values.type) * size_of(from.values.type);
    char* to = static_cast<char*>(index % 2 ? room.paged_values : room.paged_keys) + head * bytes;
    for (int64_t token = 0; token < batch.keys; ++token) {
      memcpy(to + batch.write_places[token] * packed.key_heads * bytes, from.at(0, head, token).data, bytes);
    }
  });
}

}  // namespace

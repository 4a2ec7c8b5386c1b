"""From plain texts to ranked answers, with ColBERTv2.

    pip install torch transformers
    python examples/colbert.py "Which planet has rings?"

It downloads colbert-ir/colbertv2.0 (Santhanam and colleagues, MIT licence) from Hugging Face, and
uses $SLOSH_DB, or else a database in the folder ./colbert-data.
"""

import os
import string
import sys

import psycopg
import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from transformers import AutoTokenizer, BertModel

import slosh_db

MODEL = "colbert-ir/colbertv2.0"
TEXTS = [
    "Saturn is circled by bright bands of ice and rock.",
    "Jupiter is the largest planet, and its red spot is a storm.",
    "Mars is a cold desert planet with two small moons.",
    "The age of a tree can be told by counting its rings.",
    "Saturn is the planet with the widest rings.",
    "Bread rises because yeast turns sugar into gas.",
    "Bees tell each other where flowers are by dancing.",
]

# Full-text search gives the keys of the texts that have any of the words, and MaxSim orders them.
HYBRID = """
SELECT hit.score, texts.body
FROM slosh.maxsim('texts', %(tokens)s::float8[], k => 3, keys => ARRAY(
         SELECT id FROM texts,
         CAST(replace(plainto_tsquery('english', %(words)s)::text, '&', '|') AS tsquery) query
         WHERE words @@ query ORDER BY ts_rank(words, query) DESC LIMIT 100)) hit
JOIN texts ON texts.id = hit.key::bigint
ORDER BY hit.score DESC
"""

tokenizer = AutoTokenizer.from_pretrained(MODEL)
bert = BertModel.from_pretrained(MODEL)  # it reports the last layer as unused, which comes next
projection = load_file(hf_hub_download(MODEL, "model.safetensors"))["linear.weight"]
punctuation = torch.tensor(tokenizer.convert_tokens_to_ids(list(string.punctuation)))


@torch.no_grad()
def token_vectors(text: str, is_query: bool) -> torch.Tensor:
    """A marker after [CLS] tells the model which of the two it reads."""
    ids = tokenizer.encode(text, truncation=True, max_length=31 if is_query else 179)
    ids.insert(1, tokenizer.convert_tokens_to_ids("[unused0]" if is_query else "[unused1]"))
    # A query is filled up with mask tokens, which the model turns into related words.
    filling = 32 - len(ids) if is_query else 0
    given = torch.tensor([ids + [tokenizer.mask_token_id] * filling])
    attended = torch.tensor([[1] * len(ids) + [0] * filling])
    vectors = bert(given, attention_mask=attended).last_hidden_state[0] @ projection.T
    kept = vectors if is_query else vectors[~torch.isin(given[0], punctuation)]
    return torch.nn.functional.normalize(kept).half()  # stored in half the room of float32


question = " ".join(sys.argv[1:]) or "Which planet has rings?"
query = token_vectors(question, is_query=True)

with (
    slosh_db.connect(os.environ.get("SLOSH_DB", "colbert-data")) as db,
    psycopg.connect(db.url) as sql,
):
    texts = db.create_collection("texts", dim=128, preset="tokens", exist_ok=True)
    texts.upsert([slosh_db.Record(i, token_vectors(one, False)) for i, one in enumerate(TEXTS)])
    print("By MaxSim:")
    for hit in texts.maxsim(query, k=3):
        print(f"  {hit.score:5.2f}  {TEXTS[int(hit.key)]}")

    sql.execute(
        """CREATE TEMPORARY TABLE texts (id bigint PRIMARY KEY, body text,
            words tsvector GENERATED ALWAYS AS (to_tsvector('english', body)) STORED)"""
    )
    sql.cursor().executemany("INSERT INTO texts VALUES (%s, %s)", enumerate(TEXTS))
    print("By their words, and then by MaxSim:")
    for score, body in sql.execute(HYBRID, {"tokens": query.tolist(), "words": question}):
        print(f"  {score:5.2f}  {body}")

# SLOSH_DB=postgresql://postgres:slosh@localhost:5432/slosh
services:
  postgres:
    image: pgvector/pgvector:pg18
    environment:
      POSTGRES_DB: slosh
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-slosh}
    command: postgres -c shared_buffers=1GB -c max_wal_size=4GB -c random_page_cost=1.1
    shm_size: 1gb
    ports:
      - "127.0.0.1:${POSTGRES_PORT:-5432}:5432"
    volumes:
      - data:/var/lib/postgresql
    healthcheck:
      test: pg_isready --host 127.0.0.1 --username postgres
      interval: 2s

volumes:
  data:

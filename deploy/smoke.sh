#!/usr/bin/env bash
# Starts docker-compose.yml under a name of its own, sends the sample of cities through it, and removes it again.
set -euo pipefail
cd "$(dirname "$0")/.."

if ! docker info >/dev/null 2>&1 || ! docker compose version >/dev/null 2>&1; then
  echo "make smoke needs a running Docker engine with Compose. Without one, try make demo." >&2
  exit 1
fi

compose() { docker compose --project-name farflung-smoke "$@"; }
trap 'compose down --volumes' EXIT

within_minutes() {
  for _ in $(seq 120); do
    if "$@" >/dev/null 2>&1; then return; fi
    sleep 2
  done
  compose logs --tail 30 >&2
  echo "Gave up waiting for: $*" >&2
  exit 1
}

prometheus_has_counted_them() {
  curl --fail --silent 'http://127.0.0.1:9090/api/v1/query?query=sum(farflung_points_total)' | grep '"30000"'
}

compose up --build --detach
within_minutes curl --fail --silent http://127.0.0.1:9464/readyz
cities=$(compose exec -T farflung python -c 'from farflung.web.cities import CITIES; print(CITIES)')
compose exec -T farflung farflung publish "$cities" --vector lat,lon --category country
compose exec -T farflung farflung query --objective min
curl --fail --silent --show-error --output /dev/null http://127.0.0.1:9464/solution
foreign=$(curl --silent --output /dev/null --write-out '%{http_code}' --header 'Host: other.example' http://127.0.0.1:9464/solution)
if [ "$foreign" != 403 ]; then
  echo "The service answered $foreign, and not 403, under another host's name." >&2
  exit 1
fi
within_minutes prometheus_has_counted_them
within_minutes curl --fail --silent http://127.0.0.1:3000/api/dashboards/uid/farflung
echo "The stack works."

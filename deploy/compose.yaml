# A coordinator and three sites on one machine, for a trial. See README.md.
x-htree: &htree
  image: htree
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-after-setup: &after-setup
  depends_on:
    setup: { condition: service_completed_successfully }

services:
  # It alone builds the image. It copies the plan at every start, so that an edit takes effect.
  setup:
    <<: *htree
    build: { context: .., dockerfile: deploy/Dockerfile }
    pull_policy: build
    command: ["sh", "-ec", "test -e study/ca.key || coordinator init study --host coordinator --port 7443; cp plan/study.toml study/study.toml; for site in north south east; do test -e invites/$$site.invite || coordinator invite study $$site --out invites/$$site.invite; done"]
    volumes: ["study:/var/lib/htree/study", "invites:/var/lib/htree/invites", "./trial/plan:/var/lib/htree/plan:ro"]

  coordinator:
    <<: [*htree, *after-setup]
    command: ["coordinator", "serve", "study", "--http", "0.0.0.0:8080", "--stay"]
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["study:/var/lib/htree/study", "./trial/plan:/var/lib/htree/plan:ro"]

  north:
    <<: [*htree, *after-setup]
    command: ["site-agent", "--data", "site/local.csv", "--invite", "invites/north.invite", "--stay"]
    volumes: ["./trial/north:/var/lib/htree/site", "invites:/var/lib/htree/invites:ro"]

  south:
    <<: [*htree, *after-setup]
    command: ["site-agent", "--data", "site/local.csv", "--invite", "invites/south.invite", "--stay"]
    volumes: ["./trial/south:/var/lib/htree/site", "invites:/var/lib/htree/invites:ro"]

  east:
    <<: [*htree, *after-setup]
    command: ["site-agent", "--data", "site/local.csv", "--invite", "invites/east.invite", "--stay"]
    volumes: ["./trial/east:/var/lib/htree/site", "invites:/var/lib/htree/invites:ro"]

volumes:
  study:
  invites:

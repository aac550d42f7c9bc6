# A virtual scanner, the server and a PACS:
#   docker compose -f docker/compose.yaml up --build
# The same, reconstructing on two workers:
#   SCHEDULER=tcp://scheduler:8786 docker compose -f docker/compose.yaml --profile cluster up --build
# The status page is at http://127.0.0.1:9004 and Orthanc at http://127.0.0.1:8042.
x-recon: &recon
  image: recon-server
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-cluster: &cluster
  <<: *recon
  profiles: [cluster]
  networks: [cluster]
  restart: unless-stopped
  healthcheck: {disable: true}

services:
  server:
    <<: *recon
    build: {context: .., dockerfile: docker/Dockerfile}
    environment:
      RECON_SERVER_ALLOW: 172.29.90.0/24
      RECON_SERVER_STORE: ORTHANC@orthanc:4242
      RECON_SERVER_OUTPUT: /var/lib/recon-server/images
      RECON_SERVER_SCHEDULER: ${SCHEDULER:-}
    ports: ["127.0.0.1:9002:9002", "127.0.0.1:9003:9003", "127.0.0.1:9004:9004"]
    volumes: ["state:/var/lib/recon-server"]
    networks: [site, cluster]
    restart: unless-stopped
    stop_grace_period: 75s

  scanner:
    <<: *recon
    command: [recon-server, simulate, mri, --slices, "8", --to, "mrd://server:9002"]
    depends_on:
      server: {condition: service_healthy}
    networks: [site]
    healthcheck: {disable: true}

  orthanc:
    image: orthancteam/orthanc
    environment:
      ORTHANC__DICOM_AET: ORTHANC
      ORTHANC__AUTHENTICATION_ENABLED: "false"  # only for a trial: the port below is on loopback
    ports: ["127.0.0.1:8042:8042"]
    volumes: ["pacs:/var/lib/orthanc/db"]
    networks: [site]
    restart: unless-stopped

  scheduler:
    <<: *cluster
    command: [dask, scheduler, --no-dashboard]

  worker:
    <<: *cluster
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --no-dashboard]
    deploy: {replicas: 2}

networks:
  site:
    ipam:
      config: [{subnet: 172.29.90.0/24}]
  cluster:
    internal: true  # whoever reaches the scheduler can run code on the workers

volumes:
  state: {}
  pacs: {}

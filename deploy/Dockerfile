# From the repository's root: docker build -f deploy/Dockerfile -t pillion:0.1.0 .
FROM node:24-bookworm AS build
WORKDIR /src
COPY package.json package-lock.json .npmrc ./
RUN npm ci --include=dev --ignore-scripts --no-audit --no-fund
COPY . ./
# The build only warns if the addon does not compile, but interception needs it.
RUN npm run build && ls dist/sidecar/net/native/*.node
RUN npm prune --omit=dev --ignore-scripts --no-audit --no-fund \
  && find node_modules -type f \( -name '*.map' -o -name '*.ts' \) -delete \
  && ln -s pillion.js bin/pillion \
  && mkdir image state \
  && mv LICENSE package.json bin dist proto node_modules image \
  && chmod -R a+rX image

FROM debian:bookworm-slim
# For `pillion intercept`.
RUN apt-get update \
  && apt-get install -y --no-install-recommends nftables \
  && rm -rf /var/lib/apt/lists/*
COPY --from=build /usr/local/bin/node /usr/local/bin/node
COPY --from=build /src/image /opt/pillion
COPY --from=build --chown=1337:1337 /src/state /var/lib/pillion
ENV PATH=/opt/pillion/bin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
USER 1337:1337
ENTRYPOINT ["pillion"]
CMD ["--help"]

# From the root of the repository:
#   docker build -f examples/deploy/Dockerfile -t rangecast .

FROM node:20-slim AS build
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY tsconfig.json ./
COPY src src
RUN npm run build && npm prune --omit=dev --ignore-scripts --no-audit --no-fund

FROM node:20-slim
WORKDIR /app
COPY --from=build /app/package.json ./
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
# A new volume at /data takes this owner.
RUN ln -s /app/dist/cli/main.js /usr/local/bin/rangecast && install -d -o node -g node /data
# The user `node`. Kubernetes needs the number to see that it is not root.
USER 1000
ENV RANGECAST_HOST=0.0.0.0
EXPOSE 7400
# No shell or npm stands in between, so the broker gets SIGTERM and SIGHUP.
ENTRYPOINT ["node", "/app/dist/cli/main.js"]
CMD ["serve"]

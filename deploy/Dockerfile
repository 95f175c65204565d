# From the repository's root: docker build -f deploy/Dockerfile -t millrace .

FROM node:24-slim AS build
WORKDIR /app
COPY . .
RUN npm ci --ignore-scripts
RUN npm run build
RUN npm prune --omit=dev --ignore-scripts

FROM node:24-slim
WORKDIR /app
COPY --from=build /app/package.json package.json
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
COPY --from=build /app/transformers transformers
COPY --from=build /app/template template
COPY --from=build /app/examples examples
ENV NODE_ENV=production
USER 1000:1000
EXPOSE 9464
HEALTHCHECK --start-period=20s CMD ["node", "-e", "fetch('http://127.0.0.1:9464/healthz').then(reply => process.exit(reply.ok ? 0 : 1), () => process.exit(1))"]
# Node is process 1 and handles SIGTERM itself, with no shell or npm between.
ENTRYPOINT ["node", "/app/dist/cli/main.js"]
CMD ["run", "/pipeline/pipeline.yaml"]
